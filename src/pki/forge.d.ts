// The package's index loads every cipher it has; we need only its ASN.1 codec.
declare module 'node-forge/lib/asn1.js' {
  import type { asn1 } from 'node-forge';

  const codec: Omit<typeof asn1, 'fromDer'> & {
    fromDer(bytes: string, options: { decodeBitStrings: boolean }): asn1.Asn1;
  };
  export default codec;
}
