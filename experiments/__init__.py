"""Scripts that use torchpf's public interface only. Run one as `python -m experiments.NAME configs/NAME.toml`."""
