apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - bases/storage.godwit.io_checkpointaccesses.yaml
  - bases/storage.godwit.io_checkpointrepositories.yaml
  - bases/storage.godwit.io_checkpointschedules.yaml
  - bases/storage.godwit.io_imagetransfers.yaml
  - bases/storage.godwit.io_remotesites.yaml
  - bases/storage.godwit.io_replicatedvolumes.yaml
  - bases/storage.godwit.io_retainedvolumes.yaml
  - bases/storage.godwit.io_storagenodes.yaml
  - bases/storage.godwit.io_volumecheckpoints.yaml
  - bases/storage.godwit.io_volumerestores.yaml
  - bases/storage.godwit.io_volumetombstones.yaml
  - bases/storage.godwit.io_volumeverifications.yaml
  - bases/storage.godwit.io_wanmigrations.yaml
