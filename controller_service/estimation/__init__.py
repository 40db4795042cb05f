"""The Kalman filter and the schemes that remove offset."""
