"""The trained policy, its files, its clock, the CoMDP and ONNX."""
