"""The one engine for goals. It pursues them rank by rank, over beamlet weights or over leaves."""
