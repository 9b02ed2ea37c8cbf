# kubectl apply -k deploy/kubernetes. docs/deploying.md says what to fill in first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - decoder.yaml
  - processor.yaml
  - registry.yaml # leave it out if nsebus.toml names a registry
  - archive.yaml
  - gateway.yaml # it needs gateway.token in the Secret nsebus-subscriber
  # Keep the products that you take.
  - receivers/fo
  - receivers/corporate-v1
  - receivers/corporate-v2
  - receivers/snapshot
  - receivers/stockwise

images:
  - {name: nsebus, newName: registry.example/nsebus, newTag: 0.2.0}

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
  # Neither needs the services' passwords, which can read PANs and log in to NSE.
  - target: {kind: Deployment, name: nsebus-gateway|nsebus-registry}
    patch: |-
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: readers}
      spec:
        template:
          spec:
            containers:
              - name: nsebus
                env: [{name: NSEBUS_KAFKA__USER, value: nsebus-subscriber}]
            volumes:
              - {name: secrets, secret: {secretName: nsebus-subscriber}}
