# The controller is told its own image, so an overlay's images field must reach that too.
images:
  - {kind: Deployment, path: "spec/template/spec/containers[]/env[]/value"}
