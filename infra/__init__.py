"""Deployment: the CloudFormation template, the commands that apply it, and an offline AWS to try them on."""
