"""TensorBoard, plots and HTML."""
