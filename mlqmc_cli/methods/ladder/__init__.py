"""What a run on one ladder of levels says about itself, whichever planner chose its counts."""
