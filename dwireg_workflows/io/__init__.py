"""Files. The only place that knows another tool's conventions."""
