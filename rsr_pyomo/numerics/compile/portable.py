"""Objects that hold compiled parts, and can be copied and sent to another process all the same."""

from functools import cached_property


class Portable:
    """Leaves its cached properties, which hold whatever is compiled, out of a copy or a pickle."""

    def __getstate__(self) -> dict[str, object]:
        return {
            key: item
            for key, item in vars(self).items()
            if not isinstance(getattr(type(self), key, None), cached_property)
        }
