"""BO's full level book feed."""
