"""What a study will show, worked out from integrals over one probe and not from trajectories."""
