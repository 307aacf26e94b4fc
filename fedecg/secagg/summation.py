"""One masked sum on the server: uploads are added as they come, and masks removed at the end."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, compress, islice

import numpy as np

from fedecg.secagg import crypto, encoding, shamir
from fedecg.secagg.context import BOX_BYTES, Context, commitment, escrow_key, mask_key
from fedecg.secagg.crypto import KEY_BYTES
from fedecg.secagg.encoding import Lanes, Scale
from fedecg.secagg.errors import AggregationError
from fedecg.secagg.wire import Reader, Step

_AT_ONCE = 64  # masks removed in one pass over the sum


@dataclass(frozen=True)
class Deposit:
    """A shared secret: a sealed share for each peer, and the value that it unlocks or matches."""

    lock: bytes
    boxes: dict[int, bytes]

    @classmethod
    def read(cls, reader: Reader, lock_bytes: int, peers: list[int]) -> "Deposit":
        """Return the deposit that comes next in a reply."""
        lock = reader.take(lock_bytes)
        return cls(lock, dict(zip(peers, reader.several(len(peers), BOX_BYTES), strict=True)))


class Summation:
    """The sum of the uploads that the `active` clients make at `step`."""

    def __init__(
        self,
        context: Context,
        step: Step,
        active: np.ndarray,
        scale: Scale,
        escrows: dict[int, Deposit],
    ) -> None:
        self.step, self.active, self.scale = step, active, scale
        self.view = context.view(step, active, scale)
        self.survivors = np.zeros_like(active)
        self._context, self._graph, self._escrows = context, context.graph, escrows
        length = encoding.count_blocks(context.length) if step.stage else context.length
        self._sum = Lanes.zeros(length, scale)
        self._seeds: dict[int, Deposit] = {}
        self._shares: dict[int, dict[int, bytes]] = {c: {} for c in np.flatnonzero(active).tolist()}

    def add_upload(self, client: int, reader: Reader) -> None:
        """Add a masked vector to the sum, once the whole reply is known to be well formed."""
        seed = Deposit.read(reader, KEY_BYTES, self._active_peers(client))
        totals = self._sum.arrays
        uploads = [np.frombuffer(reader.view(total.nbytes), total.dtype) for total in totals]
        reader.end()
        for total, upload in zip(totals, uploads, strict=True):
            total += upload
        self._seeds[client] = seed
        self.survivors[client] = True

    def boxes_for(self, holder: int) -> bytes:
        """Return the sealed shares that `holder` is to open."""
        owners = self._active_peers(holder)
        return b"".join((self._seeds.get(o) or self._escrows[o]).boxes[holder] for o in owners)

    def add_shares(self, holder: int, reader: Reader) -> None:
        """Keep the shares that `holder` has opened."""
        owners = self._active_holders(holder)
        shares = reader.several(len(owners), shamir.SHARE_BYTES)
        reader.end()
        for owner, share in zip(owners, shares, strict=True):
            self._shares[owner][holder] = share

    def unmask(self) -> tuple[np.ndarray, float]:
        """Return the survivors' sum of weighted values, and of weights."""
        seeds = chain.from_iterable(map(self._leftovers, self._shares))
        while masks := [(mask_key(seed, self.view), add) for seed, add in islice(seeds, _AT_ONCE)]:
            crypto.apply_masks(self._sum.arrays, masks)
        return encoding.decode(self._sum, self.scale, self._context.id)

    def _leftovers(self, client: int) -> Iterator[tuple[bytes, bool]]:
        """Yield each seed whose mask `client` has left in the sum, and whether to add it back."""
        if self.survivors[client]:
            promised = self._seeds[client].lock
            yield self._recover(client, lambda s: commitment(s, self.view) == promised and s), False
            return
        escrow = self._escrows[client]
        masked_with = self.survivors[list(escrow.boxes)]
        if masked_with.any():
            label = self._context.recovery_label(self.step.stage)
            seeds = self._recover(
                client, lambda key: crypto.unseal(escrow_key(key), bytes(12), escrow.lock, label)
            )
            pairs = zip(
                escrow.boxes, Reader(seeds).several(len(escrow.boxes), KEY_BYTES), strict=True
            )
            yield from ((seed, client < peer) for peer, seed in compress(pairs, masked_with))

    def _recover(self, owner: int, unlock: Callable[[bytes], object]) -> bytes:
        """Return what `owner`'s secret unlocks. With a share to spare, one bad share is no harm."""
        held, threshold = self._shares[owner], self._graph.threshold
        holders = enumerate(self._graph.holders(owner))
        shares = [(place, held[holder]) for place, holder in holders if holder in held]
        name = self._context.ring[owner]
        if len(shares) < threshold:
            raise AggregationError(
                f"too many clients dropped out: removing the masks of {name!r} takes "
                f"{threshold} shares, and {len(shares)} came"
            )
        for start in range(len(shares)):
            unlocked = unlock(shamir.recover(dict((shares * 2)[start : start + threshold])))
            if isinstance(unlocked, bytes):
                return unlocked
        raise AggregationError(f"the shares of {name!r} do not give the secret it committed to")

    def _active_holders(self, client: int) -> list[int]:
        holders = self._graph.holders(client)
        return list(compress(holders, self.active[holders].tolist()))

    def _active_peers(self, client: int) -> list[int]:
        return [peer for peer in self._active_holders(client) if peer != client]
