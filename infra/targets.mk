# Variables such as DATA_BUCKETS reach the commands through the environment, so they need no quoting.
# docs/deployment.md and docs/offline.md list them.
.PHONY: layer deploy destroy upload offline soak

# Taken as typed: a $ in these is not make's.
override CMD := $(value CMD)
override FILE := $(value FILE)
override TO := $(value TO)
export CMD FILE TO

layer: | $(BIN)/python ## build the Lambda layers (ARCH=x86_64 or arm64)
	@$(BIN)/python -m lambda_layer $(if $(ARCH),--arch '$(ARCH)')

deploy: $(VENV)/.with-deploy ## create or update the AWS stack (DATA_BUCKETS=a,b)
	@$(BIN)/python -m infra deploy

# PURGE counts only when typed after `make`, never from the environment.
destroy: $(VENV)/.with-deploy ## delete the stack, but keep models and your files (PURGE=1: those too)
	@$(BIN)/python -m infra destroy $(if $(filter command,$(origin PURGE)),--purge '$(PURGE)')

upload: $(VENV)/.with-deploy ## copy a file or folder to S3 (FILE=data.csv TO=s3://bucket/)
	@$(BIN)/python -m infra upload

offline: $(VENV)/.with-offline ## run CMD='...' against an AWS on loopback (FAULTS=slow=0.2,kill=0.1)
	@touch $(VENV)/.with-deploy
	@exec $(BIN)/python -m infra.offline

soak: $(VENV)/.with-dev ## fit under 20 seeded schedules of faults on the offline AWS
	@$(BIN)/python -m tests.aws.soak $(ARGS)
