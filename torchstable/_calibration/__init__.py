"""From outputs and targets to a rule and its thresholds. Start reading at `calibrate`."""
