"""An interactive map in one HTML file.

`views` turns a result into plain lists, `page` puts them into ``page.html`` beside Bokeh's script,
and ``page.js`` draws them in the reader's browser.
"""

from .page import to_html

__all__ = ["to_html"]
