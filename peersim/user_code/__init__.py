"""Users' own functions: finding them, telling when they change, and sending them to workers."""
