# The image of the operator and of the servers. None is published: build it from the Dockerfile.
image:
  repository: weft
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# One replica leads. A second one replaces a failed node's servers even when the first was on that node.
replicas: 2

# Serve only this namespace, with no rights in any other. Empty means all.
watchNamespace: ""

# The DNS suffix of the cluster's Services.
clusterDomain: cluster.local

# A filter for the operator's log, such as debug or info,kube=warn.
logLevel: info

crds:
  # The CRDs are upgraded with the chart, and stay when it is uninstalled.
  install: true

# These apply to the operator's pods, not to the servers.
resources:
  requests:
    cpu: 20m
    memory: 64Mi
  limits:
    memory: 512Mi
nodeSelector: {}
tolerations: []
priorityClassName: ""
