# All of Godwit, as the chart installs it with its default values.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - ../crd
  - godwit.yaml
configurations:
  - images.yaml
