"""The likelihood of measurements, given an emulator and the values of its inputs."""
