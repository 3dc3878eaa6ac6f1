---
aggregator_keys:
  aggregator: true
  operator: "{{ aggregator_operator_key | bool }}"
  tariff: "{{ aggregator_settings.tariff | default(none) is not none }}"
aggregator_signs: { EUR: €, GBP: £, USD: $, AUD: $, CAD: $, NZD: $, JPY: ¥ }
