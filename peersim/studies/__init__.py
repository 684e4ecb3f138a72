"""Running, loading and replaying studies, planning for power, and a study's tables and plots."""
