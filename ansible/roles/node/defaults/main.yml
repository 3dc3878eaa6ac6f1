---
node_chain_id: 1337
