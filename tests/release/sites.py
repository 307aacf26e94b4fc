"""A coordinator and three sites on loopback, with a strategy that has them all keep state."""

from contextlib import ExitStack, contextmanager

from tests.release.commands import Command, run

NAMES = ("ward-0", "ward-1", "ward-2")
SERVE = ("serve", "sites.toml", "--out", "served", "--port", 0, "--status-port", 0)
SERVE += ("--host", "127.0.0.1", "--clients", 3, "--rounds", 2, "--task", "rhythm")
SERVE += ("--models", "pieces.py:Small", "--held-out", 0.3, "--deadline", 500, "--linger", 500)


def join_line(name):
    """Return a site's command. Its invitation is in a file of its name."""
    data = f"synthetic:{4 + NAMES.index(name)}"
    line = ("join", f"{name}.txt", "--data", data, "--home", name, "--models", "pieces.py:Small")
    line += ("--threads", 1, "--min-cohort", 3, "--min-examples", 16, "--max-examples", 16)
    return (*line, "--max-batch", 8, "--allow-plain", "--allow-large")


@contextmanager
def federation(folder, tree, program=("fedecg",)):
    """Yield the running coordinator and sites. Those that have no invitation yet get one."""
    with ExitStack() as stack:
        commands = [stack.enter_context(Command(folder, *program, *SERVE, tree=tree))]
        commands[0].wait_for(lambda: "Status page" in commands[0].stderr)
        for name in NAMES:
            if not (invitation := folder / f"{name}.txt").exists():
                invited = run(folder, "fedecg", "invite", "served", name, "--hours", 2, tree=tree)
                invitation.write_text(invited.stdout)
            site = Command(folder, "fedecg", *join_line(name), tree=tree)
            commands.append(stack.enter_context(site))
        yield commands
