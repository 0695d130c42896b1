"""The trained policy, its files, the CoMDP and ONNX."""
