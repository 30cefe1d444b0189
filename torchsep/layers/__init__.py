"""The steps of a stack. Each takes the mixture and the current estimate of every source, and returns a better one.

The layer that a stack calls `ild-ipd` is the class `IldIpdLayer`, and so on. To write one, subclass `Decoupled` for a
model of one source, or `Layer` for anything else.
"""

from torchsep.layers.base import Layer, Learned, Outcome
from torchsep.layers.codebooks.bases import BasesLayer, NmfLoudnessLayer
from torchsep.layers.codebooks.complex_nmf import ComplexNmfLayer
from torchsep.layers.codebooks.ensemble import EnsembleLayer
from torchsep.layers.codebooks.factorial import FactorialLayer
from torchsep.layers.codebooks.independent import IcaBasesLayer, IsaLayer
from torchsep.layers.codebooks.max_hmm import MaxHmmLayer
from torchsep.layers.codebooks.relearn import RelearnLayer
from torchsep.layers.codebooks.resolutions import GmmWaveletLayer, GmmWindowsLayer
from torchsep.layers.codebooks.scaled import ScaledLayer
from torchsep.layers.mixture import Mixture
from torchsep.layers.multichannel.cyclic import CyclicGmmLayer, CyclicGsmmLayer
from torchsep.layers.multichannel.decoupled import Decoupled, GmmLayer, GsmmLayer, NmfLayer, PerSourceLayer
from torchsep.layers.multichannel.duet import DuetLayer
from torchsep.layers.multichannel.fusion import FusionLayer
from torchsep.layers.multichannel.global_gmm import GlobalGmmLayer
from torchsep.layers.multichannel.lgm import LgmLayer
from torchsep.layers.multichannel.mnmf import MnmfLayer
from torchsep.layers.multichannel.presence import PresenceLayer
from torchsep.layers.multichannel.priors import PriorsLayer
from torchsep.layers.multichannel.refine import BleedLayer, RefilterLayer
from torchsep.layers.needs import Needs
from torchsep.layers.network.leave import LeaveLayer
from torchsep.layers.network.mask_net import MaskNetLayer
from torchsep.layers.network.postfilter import PostfilterLayer
from torchsep.layers.rooms.close import LeaksLayer, LoudestLayer
from torchsep.layers.rooms.clustering import IldIpdLayer, KmeansLayer
from torchsep.layers.rooms.demixing import AuxivaLayer, FastmnmfLayer, IlrmaLayer
from torchsep.layers.rooms.full_rank import FullRankLayer
from torchsep.layers.rooms.guided import GuidedLayer
from torchsep.layers.rooms.noise import NoiseLayer
from torchsep.layers.rooms.turns import TurnsLayer
from torchsep.layers.rooms.wpe import WpeLayer
from torchsep.layers.stems import Stem
from torchsep.layers.survey.bases import HrtfBasesLayer, NmfMelLayer, NmfRegressionLayer, NmfSonesLayer
from torchsep.layers.survey.blind import EmdIcaLayer, HarmonicStructuresLayer, SpectralClusteringLayer
from torchsep.layers.survey.gaussians import DctPriorsLayer, GmmDiscriminantLayer, GmmRiskLayer
from torchsep.layers.voice.classic import CentreLayer, Ft2dLayer, HpssLayer, RepetSimLayer, RpcaLayer
from torchsep.layers.voice.melody import MelodyLayer
from torchsep.layers.voice.segment import SegmentLayer
from torchsep.layers.voice.song import SongLayer
from torchsep.layers.voice.stereo import StereoLayer
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option

__all__ = [
    "AuxivaLayer",
    "BasesLayer",
    "BleedLayer",
    "CentreLayer",
    "ComplexNmfLayer",
    "CyclicGmmLayer",
    "CyclicGsmmLayer",
    "DctPriorsLayer",
    "Decoupled",
    "DuetLayer",
    "EmdIcaLayer",
    "EnsembleLayer",
    "Estimate",
    "FactorialLayer",
    "FastmnmfLayer",
    "Fitting",
    "Ft2dLayer",
    "FullRankLayer",
    "FusionLayer",
    "GlobalGmmLayer",
    "GmmDiscriminantLayer",
    "GmmLayer",
    "GmmRiskLayer",
    "GmmWaveletLayer",
    "GmmWindowsLayer",
    "GsmmLayer",
    "GuidedLayer",
    "HarmonicStructuresLayer",
    "HpssLayer",
    "HrtfBasesLayer",
    "IcaBasesLayer",
    "IldIpdLayer",
    "IlrmaLayer",
    "IsaLayer",
    "KmeansLayer",
    "Layer",
    "LeaksLayer",
    "Learned",
    "LeaveLayer",
    "LgmLayer",
    "LoudestLayer",
    "MaskNetLayer",
    "MaxHmmLayer",
    "MelodyLayer",
    "Mixture",
    "MnmfLayer",
    "Needs",
    "NmfLayer",
    "NmfLoudnessLayer",
    "NmfMelLayer",
    "NmfRegressionLayer",
    "NmfSonesLayer",
    "NoiseLayer",
    "Outcome",
    "PerSourceLayer",
    "PostfilterLayer",
    "PresenceLayer",
    "PriorsLayer",
    "RefilterLayer",
    "RelearnLayer",
    "RepetSimLayer",
    "RpcaLayer",
    "ScaledLayer",
    "SegmentLayer",
    "SongLayer",
    "SpectralClusteringLayer",
    "Stem",
    "StereoLayer",
    "TurnsLayer",
    "WpeLayer",
    "option",
]
