"""All that exists only to open what earlier releases stored. Importing it registers the steps."""

from . import additions, attributes, embedding, entries, states
from .paths import serve_old_paths

serve_old_paths()
