"""MobileNetV2-BiLSTM (Shin 2022): MobileNetV2, pooled over frequency, then a bidirectional LSTM
along time. The member `mobilenetv2` leaves the LSTM out, for ablation."""

from torch import Tensor, nn

from fedecg.models.layers import Blueprint, OverTime
from fedecg.models.mobilenet import mobilenet_features


class MobileNet(nn.Module):
    """The network without its LSTM, which shows what the LSTM adds."""

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.view = blueprint.scalogram_view
        self.features, self.width = mobilenet_features(blueprint)
        self.head = nn.Sequential(OverTime(), nn.Linear(2 * self.width, blueprint.classes))

    def sequence(self, images: Tensor) -> Tensor:
        """Return features shaped (batch, channel, time)."""
        return self.features(images).mean(dim=2)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.sequence(images))


class MobileNetBiLSTM(MobileNet):
    """The thesis's main network."""

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        hidden = 128 if blueprint.size == "thesis" else 32
        self.lstm = nn.LSTM(self.width, hidden, batch_first=True, bidirectional=True)
        self.head = nn.Sequential(OverTime(), nn.Linear(4 * hidden, blueprint.classes))

    def sequence(self, images: Tensor) -> Tensor:
        states, _ = self.lstm(super().sequence(images).transpose(1, 2))
        return states.transpose(1, 2)
