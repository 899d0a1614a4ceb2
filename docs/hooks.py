"""Hooks for MkDocs."""

import re


def on_page_markdown(markdown: str, **_: object) -> str:
    """Drop the comments, which hold the checks of quoted values and are no part of the site."""
    return re.sub(r"<!--.*?-->", "", markdown, flags=re.DOTALL)
