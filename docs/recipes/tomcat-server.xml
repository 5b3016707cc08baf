<?xml version="1.0" encoding="UTF-8"?>
<Server port="-1">
  <!-- Reads the keystore again when its certificate ends within daysBefore days: so, every checkPeriod seconds. -->
  <Listener className="org.apache.catalina.security.TLSCertificateReloadListener"
            checkPeriod="3600" daysBefore="3650"/>

  <Service name="Catalina">
    <Connector port="80"/>
    <Connector port="443" SSLEnabled="true" scheme="https" secure="true">
      <SSLHostConfig>
        <Certificate certificateKeystoreFile="/etc/acme/certs/example.org/keystore.p12"
                     certificateKeystorePasswordFile="/etc/acme/keystore.password"
                     certificateKeystoreType="PKCS12"
                     certificateKeyAlias="example.org"/>
      </SSLHostConfig>
    </Connector>

    <Engine name="Catalina" defaultHost="localhost">
      <Host name="localhost" appBase="webapps"/>
    </Engine>
  </Service>
</Server>
