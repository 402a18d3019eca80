apiVersion: storage.godwit.io/v1alpha1
kind: RemoteSite
metadata: {name: fixture-paired}
spec:
  allowVirtualMachines: true
  cluster:
    acceptance: {address: 'here.example:7443', proof: cHJvb2Y=}
    address: dr.example:7443
    identity: abababababababababababababababababababababababababababababababab
  namespaces: [team]
  quota: 1Ti
  sharedVolumes: [images/golden]
status:
  conditions:
  - {lastTransitionTime: '2026-01-02T03:04:05Z', message: A message., observedGeneration: 1, reason: Ready, status: 'True', type: Ready}
  lastHeard: '2026-01-02T03:04:05Z'
  localIdentity: cdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcdcd
  roundTrip: 80ms
---
apiVersion: storage.godwit.io/v1alpha1
kind: RemoteSite
metadata: {name: fixture-invited}
spec:
  cluster:
    invitation: {expires: '2026-01-02T03:04:05Z', key: a2V5}
---
apiVersion: storage.godwit.io/v1alpha1
kind: RemoteSite
metadata: {name: fixture-nbd}
spec:
  nbd: {address: 'nas.example:10809', export: db}
