"""Models that forecast without training."""
