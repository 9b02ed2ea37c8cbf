apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base]
nameSuffix: -corporate-v2
labels:
  - pairs: {nsebus/source: corporate-v2}
    includeSelectors: true
# Multicast does not reach a pod's own network. Label the node that has NSE's line.
patches:
  - target: {kind: StatefulSet}
    patch: |-
      - {op: add, path: /spec/template/spec/hostNetwork, value: true}
      - {op: add, path: /spec/template/spec/dnsPolicy, value: ClusterFirstWithHostNet}
      - {op: add, path: /spec/template/spec/nodeSelector, value: {nsebus/multicast: "true"}}
