domains: [example.org, www.example.org]
wellknown: /var/www/html/.well-known/acme-challenge
reload: systemctl reload nginx
