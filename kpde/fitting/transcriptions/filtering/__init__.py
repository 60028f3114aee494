"""ODEs with process noise, fitted by the likelihood of a Kalman filter's innovations."""
