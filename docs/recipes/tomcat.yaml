domains: [example.org, www.example.org]
wellknown: /var/lib/tomcat10/webapps/ROOT/.well-known/acme-challenge
formats: [pkcs12]
pkcs12_password_file: keystore.password
key_group: tomcat
