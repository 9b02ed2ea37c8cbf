apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base]
nameSuffix: -corporate-v1
labels:
  - pairs: {nsebus/source: corporate-v1}
    includeSelectors: true
