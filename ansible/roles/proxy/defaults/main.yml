---
# Browsers do not know the community's authority. For the pages, name a public certificate and its key on the server.
proxy_certificate: /etc/nginx/peerwatt.pem
proxy_key: /etc/nginx/peerwatt.key
