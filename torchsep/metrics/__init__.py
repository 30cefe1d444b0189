"""Scores of separated sources against the true ones, in decibels, and of a vocal segmentation."""

from torchsep.metrics.bss_eval import ImageScores, SourceScores, bss_eval_images, bss_eval_sources
from torchsep.metrics.detection import DetCurve, det_curve
from torchsep.metrics.ratios import nsdr, si_sdr

__all__ = [
    "DetCurve",
    "ImageScores",
    "SourceScores",
    "bss_eval_images",
    "bss_eval_sources",
    "det_curve",
    "nsdr",
    "si_sdr",
]
