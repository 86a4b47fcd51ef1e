"""Training losses as PyTorch modules. Pass one as WindowNet's ``loss``, or use it on its own."""

from forecastle.losses.base import BasePointLoss
from forecastle.losses.likelihood import GMM, NBMM, PMM, DistributionLoss
from forecastle.losses.point import (
    MAE,
    MAPE,
    MASE,
    MSE,
    RMSE,
    SMAPE,
    Accuracy,
    HuberLoss,
    HuberQLoss,
    QuantileLoss,
    TukeyLoss,
    relMSE,
)
from forecastle.losses.quantile import HuberMQLoss, MQLoss, sCRPS

__all__ = [
    "GMM",
    "MAE",
    "MAPE",
    "MASE",
    "MSE",
    "NBMM",
    "PMM",
    "RMSE",
    "SMAPE",
    "Accuracy",
    "BasePointLoss",
    "DistributionLoss",
    "HuberLoss",
    "HuberMQLoss",
    "HuberQLoss",
    "MQLoss",
    "QuantileLoss",
    "TukeyLoss",
    "relMSE",
    "sCRPS",
]
