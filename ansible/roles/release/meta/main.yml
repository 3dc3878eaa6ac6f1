---
dependencies:
  - role: peerwatt
