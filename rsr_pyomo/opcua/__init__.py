"""The live plant link: ``serve`` and ``emulate``. These modules need the extra ``opcua``."""
