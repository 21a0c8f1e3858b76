"""One thin Nipype interface a stage: load, call core, save."""
