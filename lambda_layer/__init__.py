"""The layers and the code that the Lambda functions run."""
