apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base]
nameSuffix: -snapshot
labels:
  - pairs: {nsebus/source: snapshot}
    includeSelectors: true
