<?php

declare(strict_types=1);

namespace TcxGateway\Laravel;

use Closure;
use Illuminate\Http\JsonResponse;
use Illuminate\Http\Request;

/** Takes the place of verzth/tcx's middleware, and gives controllers the same attributes. */
final class TcxMiddleware
{
    /** @var Settings */
    private $settings;

    /** @var null|Closure(): object */
    private $makeOriginal;

    /** @param null|Closure(): object $makeOriginal */
    public function __construct(Settings $settings, ?Closure $makeOriginal = null)
    {
        $this->settings = $settings;
        $this->makeOriginal = $makeOriginal;
    }

    /** @return mixed */
    public function handle(Request $request, Closure $next, string $types = 'all')
    {
        $identity = new Identity($request, $this->settings);
        // Always all five: for one that is absent, $request->get() would read the query.
        $request->attributes->add([
            '_tcx_id_' => $identity->legacyId(),
            '_tcx_app_id_' => $identity->appId(),
            '_tcx_name_' => $identity->appName(),
            '_tcx_app_parent_id_' => $identity->legacyParentId(),
            '_tcx_type_' => null,
        ]);

        $method = $identity->appMethod();
        if ($method !== null) {
            return self::admits($types, $method)
                ? $next($request)
                : self::reject('20FF001', 'TCXRJC', 'TCX Authentication Rejected');
        }
        if ($this->makeOriginal !== null && $this->settings->handsOver()) {
            $handle = [($this->makeOriginal)(), 'handle'];
            if (is_callable($handle)) {
                return $handle($request, $next, $types);
            }
        }

        return self::reject('70FF000', 'TCXREQ', 'TCX Authentication Required');
    }

    /** A route for TWTC takes FTC too. */
    private static function admits(string $types, string $method): bool
    {
        $named = preg_split('/[^\w-]+/', $types);
        if ($named === false) {
            return false;
        }

        return $types === 'all'
            || in_array($method, $named, true)
            || ($method === 'ftc' && in_array('twtc', $named, true));
    }

    /** With HTTP 200, as the original's clients expect. */
    private static function reject(string $number, string $code, string $message): JsonResponse
    {
        return new JsonResponse([
            'status' => 0,
            'status_number' => $number,
            'status_code' => $code,
            'status_message' => $message,
        ]);
    }
}
