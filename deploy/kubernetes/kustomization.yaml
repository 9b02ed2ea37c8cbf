# kubectl apply -k deploy/kubernetes. docs/deploying.md says what to fill in first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - decoder.yaml
  - processor.yaml
  - registry.yaml # leave it out if nsebus.toml names a registry
  - archive.yaml # set [archive] in nsebus.toml, or leave it out
  - gateway.yaml # it needs gateway.token in the Secret
  # Keep the products that you take.
  - receivers/fo
  - receivers/corporate-v1
  - receivers/corporate-v2
  - receivers/snapshot
  - receivers/stockwise

images:
  - {name: nsebus, newName: registry.example/nsebus, newTag: 0.1.0}

# Its name changes with its content, so an edit restarts the pods.
configMapGenerator:
  - name: nsebus
    files: [nsebus.toml]

labels:
  - pairs: {app.kubernetes.io/name: nsebus}
    includeSelectors: true

patches:
  - path: pod.yaml
    target: {kind: Deployment|StatefulSet}
