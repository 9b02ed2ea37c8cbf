apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base]
nameSuffix: -stockwise
labels:
  - pairs: {nsebus/source: stockwise}
    includeSelectors: true
