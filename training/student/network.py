"""The default network: ResNet-18's first three stages, and a thin decoder that does no work at full resolution."""

import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import nn
from torch.nn import functional

from training.fitting import normalised, output_layer, unit
from training.sources import LABELS
from training.student.features import COMPONENTS
from wholescene.kernels.classifying.input_planes import PLANES, TRAITS

PRETRAINED = "timm/resnet18.a1_in1k"
_GAINS, PLANE_LIMIT = (1.5, 0.5, 0.5, 0.5, 1.0), 4.0
"""They give all planes one range, which eight bits then resolve about as finely as the imagery is."""
_TO_RGB = ((1, -1.25 / 12, 0, 0, 0), (1, 1.25 / 12, 0, 0, 0), (1, -1.25 / 12, 2.5 / 8, 0, 0))
"""From the input planes to something like ImageNet's normalised red, green and blue."""
FILTER_SIZE = 0.04


def _upsampled(values):
    return functional.interpolate(values, scale_factor=2.0)


class Block(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        stride = outputs // inputs
        self.conv1, self.bn1 = unit(inputs, outputs, 3, stride)
        self.conv2, self.bn2 = unit(outputs, outputs, 3)
        self.downsample = unit(inputs, outputs, 1, stride) if stride > 1 else nn.Identity()

    def forward(self, values):
        inner = normalised(self.conv1, self.bn1, values).relu_()
        return (normalised(self.conv2, self.bn2, inner) + self.downsample(values)).relu_()


class Encoder(nn.Module):
    """Its layers have the names of the pretrained ones."""

    def __init__(self):
        super().__init__()
        self.conv1, self.bn1 = unit(PLANES, 64, 7, 2)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(Block(inputs, outputs), Block(outputs, outputs))
            for inputs, outputs in ((64, 64), (64, 128), (128, 256))
        )

    def forward(self, planes, bias):
        first = self.layer1(functional.max_pool2d(normalised(self.conv1, self.bn1, planes).relu_(), 3, 2, 1) + bias)
        second = self.layer2(first)
        return first, second, self.layer3(second)

    @torch.no_grad()
    def load_pretrained(self):
        stored = load_file(hf_hub_download(PRETRAINED, "model.safetensors"))
        mixing = torch.tensor(_TO_RGB) / torch.tensor(_GAINS)
        stored["conv1.weight"] = torch.einsum("orhw,rp->ophw", stored["conv1.weight"], mixing)
        self.load_state_dict({name: stored[name] for name in self.state_dict()})
        # Normalisation follows each convolution, so all can be given one size, which one learning rate then suits.
        layers = [each for each in self.modules() if isinstance(each, nn.Conv2d | nn.BatchNorm2d)]
        for convolution, norm in zip(layers[::2], layers[1::2], strict=True):
            gain = FILTER_SIZE / convolution.weight.square().mean().sqrt()
            for values, power in ((convolution.weight, 1), (norm.running_mean, 1), (norm.running_var, 2)):
                values *= gain**power


class Decoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.early_traits, self.late_traits = nn.Conv2d(TRAITS, 64, 1), nn.Conv2d(TRAITS, 48, 1)
        nn.init.zeros_(self.early_traits.weight)
        nn.init.zeros_(self.early_traits.bias)
        self.from3, self.skip2, self.join2 = unit(256, 96, 1), unit(128, 96, 1), unit(96, 96, 3)
        self.from2, self.skip1, self.join1 = unit(96, 48, 1), unit(64, 48, 1), unit(48, 48, 3)
        self.from1, self.skip0, self.join0 = unit(48, 32, 1), unit(PLANES, 32, 4, 2), unit(32, 32, 3)
        self.last = output_layer(32, 4 * len(LABELS))
        self.features = nn.Conv2d(96, COMPONENTS, 1)

    def forward(self, planes, traits, first, second, third):
        coarse = self.join2((_upsampled(self.from3(third)) + self.skip2(second)).relu_()).relu_()
        values = _upsampled(self.from2(coarse)) + self.skip1(first) + self.late_traits(traits)
        values = self.join1(values.relu_()).relu_()
        values = self.join0((_upsampled(self.from1(values)) + self.skip0(planes)).relu_()).relu_()
        logits = functional.pixel_shuffle(self.last(values), 2)
        return (logits, self.features(coarse)) if self.training else logits


class Student(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = Encoder(), Decoder()
        self.register_buffer("gains", torch.tensor(_GAINS)[:, None, None], persistent=False)

    def early_layers(self):
        return self.encoder.conv1, self.encoder.bn1, self.decoder.early_traits, self.encoder.layer1

    def forward(self, planes, traits):
        """Turn (crop, plane, y, x) and (crop, trait, 1, 1) into logits, and in training into features too."""
        planes = (planes * self.gains).clamp(-PLANE_LIMIT, PLANE_LIMIT)
        return self.decoder(planes, traits, *self.encoder(planes, self.decoder.early_traits(traits)))
