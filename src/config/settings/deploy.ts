import type {
  DeploySettings,
  FormatSettings,
  HookSettings,
  OcspSettings,
  ServedSettings,
} from '../../renewal/settings.ts';
import { acmeShTarget, copy } from '../keyed-types.ts';
import * as t from '../types.ts';
import type { Rows } from './setting.ts';

export const DEPLOY = {
  hook: {
    key: 'hook',
    variable: 'HOOK',
    flag: '-k, --hook <file>',
    type: t.list(t.hook),
    default: '',
    about: 'Call this at each step',
  },
  hookChain: {
    key: 'hook_chain',
    variable: 'HOOK_CHAIN',
    type: t.boolean,
    default: 'false',
    about: "Give a program all of a certificate's challenges in one call",
  },
  hookTimeout: {
    key: 'hook_timeout',
    type: t.timeout,
    about:
      'End a hook or command after this long: by default an hour, or no limit at a terminal; for an acme.sh script, 5 minutes',
  },
  reload: {
    key: 'reload',
    type: t.command,
    about: 'A shell command, run once per run if a certificate that has it changed',
  },
  install: {
    key: 'install',
    type: t.list(copy),
    default: '',
    about: 'Copies to keep in step with the live files; {alias} in a path stands for the alias',
  },
  acmeShDeploy: {
    key: 'acme_sh.deploy',
    type: t.list(acmeShTarget),
    about: 'Deploy scripts of your own acme.sh, each with a file of its variables',
  },
  servedAt: {
    key: 'served_at',
    type: t.endpoints,
    about: "Where the certificate must be served; none also turns off the looks at this machine's usual ports",
  },
  servedWithin: {
    key: 'served_within',
    type: t.wait,
    about: 'How long services may take to serve a new certificate; by default 2 minutes',
  },
  formats: {
    key: 'formats',
    type: t.list(t.oneOf(['pkcs12', 'combined']), t.COMMAS),
    default: '',
    about: 'Add keystore.p12 or combined.pem to the set',
  },
  pkcs12Password: {
    key: 'pkcs12_password',
    secret: true,
    type: t.text,
    about: 'The password of keystore.p12; Java reads only ASCII ones',
  },
  ocspFetch: {
    key: 'ocsp_fetch',
    variable: 'OCSP_FETCH',
    type: t.boolean,
    default: 'false',
    about: 'Keep an OCSP response in ocsp.der',
  },
  ocspDays: {
    key: 'ocsp_days',
    variable: 'OCSP_DAYS',
    type: t.days,
    default: '5',
    about: 'Fetch it again at this age',
  },
  openssl: {
    key: 'openssl',
    variable: 'OPENSSL',
    type: t.text,
    default: 'openssl',
    about: 'The program that fetches it',
  },
} as const satisfies Rows<HookSettings & DeploySettings & ServedSettings & FormatSettings & OcspSettings>;
