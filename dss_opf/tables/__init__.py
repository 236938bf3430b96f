"""Users' tables: files, layouts, numbers, dates and units. It knows nothing of power systems."""
