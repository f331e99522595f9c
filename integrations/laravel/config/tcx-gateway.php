<?php

declare(strict_types=1);

return [
    // What the gateway sends in this header, through its upstream's `headers`. 32 bytes or more.
    'secret' => env('TCX_GATEWAY_SECRET'),
    'secret_header' => 'X-Gateway-Secret',

    // The gateway's `tcx.app_id_header`.
    'app_id_header' => 'X-Authenticated-App-Id',

    // Whether a request without an identity goes to the original middleware or guard.
    'hand_over' => env('TCX_GATEWAY_HAND_OVER', true),

    // The middleware classes whose place this package takes. Add any subclass of your own.
    'replaces' => ['Verzth\TCX\Middleware\TCXMiddleware'],
];
