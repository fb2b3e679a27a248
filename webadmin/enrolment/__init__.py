"""The control plane's side of joining and renewing."""
