"""What an experiment asks for, checked."""
