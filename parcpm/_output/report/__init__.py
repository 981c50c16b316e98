"""report.png: `panels` chooses what to show, `maps` and `charts` draw it, `page` lays it out."""
