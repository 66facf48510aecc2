"""The large network's head: the backbone's features give the classes, and the picture gives their boundaries."""

from torch import nn
from torch.nn import functional

from training.fitting import output_layer, unit
from wholescene.methods.classifier.networks.backbone import HEAD_OUTPUTS, LAYERS, WIDTH


def _upsampled(values):
    return functional.interpolate(values, scale_factor=2.0, mode="bilinear")


class Head(nn.Module):
    def __init__(self):
        super().__init__()
        self.dropout = nn.Dropout2d(0.15)
        self.tokens, self.context = unit(WIDTH * len(LAYERS), 160, 1), unit(160, 160, 3)
        self.quarters = unit(160, 4 * 64, 1)
        self.fine, self.coarse = unit(3, 32, 4, 2), unit(32, 64, 4, 2)
        self.join_coarse, self.narrow = unit(64, 64, 3), unit(64, 32, 1)
        self.join_fine, self.refine = unit(32, 32, 3), unit(32, 32, 3)
        self.last = output_layer(32, 4 * len(HEAD_OUTPUTS))

    def forward(self, features, picture):
        """Turn features and display RGB from 0 to 1, with eight pixels to a patch, into logits on those pixels."""
        tokens = self.tokens(self.dropout(features)).relu()
        tokens = (tokens + self.context(tokens)).relu()
        grey = picture.mean(dim=1, keepdim=True)
        fine = self.fine(4 * (grey - 0.45) + 12 * (picture - grey)).relu()
        coarse = (functional.pixel_shuffle(self.quarters(tokens), 2) + self.coarse(fine)).relu()
        semantic = _upsampled(self.narrow(self.join_coarse(coarse).relu()))
        values = (semantic + self.refine(self.join_fine(semantic + fine).relu())).relu()
        return functional.pixel_shuffle(self.last(values), 2)
