---
grafana_repository: https://apt.grafana.com
