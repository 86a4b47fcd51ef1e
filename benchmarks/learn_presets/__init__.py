"""Learn the presets and their priors from experience on many tasks."""
