"""The controller file: its schema, loading and error messages."""

from controller_service.config.schema import Config, load_config

__all__ = ["Config", "load_config"]
